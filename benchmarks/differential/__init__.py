"""The parts of campaign.py. Only `contenders` calls the code under test."""
