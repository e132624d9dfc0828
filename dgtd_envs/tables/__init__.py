"""Read tables as providers, loggers and spreadsheets write them.

Arrow works on whole columns, and Python sees only samples, oddities and distinct values. Arrow is
slow to import, so import this package's modules where they are used.
"""
