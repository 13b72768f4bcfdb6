"""Flows, deployments, the local server and the command line.

Each module at this level is one flow. Stored deployments name them, as `tdg_flows.fit.fit`, so
they must not move.
"""
