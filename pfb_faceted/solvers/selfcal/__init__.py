"""Solving for antenna gains."""
