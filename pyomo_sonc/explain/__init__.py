"""Why a model is infeasible."""
