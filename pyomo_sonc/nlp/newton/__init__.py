"""Newton methods whose steps need one sparse factorisation without pivoting, and so are cheap."""
