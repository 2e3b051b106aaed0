"""Driving a campaign: the round loop, sessions, checks, plans and submission."""
