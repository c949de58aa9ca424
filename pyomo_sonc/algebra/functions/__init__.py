"""Functions of one variable. Kernels import `dispatch`; Python code uses `algebra.call.Call`."""
