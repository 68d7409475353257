"""Reads a call's model and tables once. Only this folder knows about pipelines."""
