"""The paper's bound: fixed covers and a geometric program."""
