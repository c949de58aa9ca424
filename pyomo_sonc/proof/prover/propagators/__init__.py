"""Steps that narrow ranges in a proof."""
