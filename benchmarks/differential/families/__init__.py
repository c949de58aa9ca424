"""The kinds of model that the campaign generates."""
