"""Logs: tables with one row a step."""
