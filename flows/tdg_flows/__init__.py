"""Flows, deployments, the local server and the command line."""
