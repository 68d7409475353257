"""Reads and checks what users pass: tables, columns, labels and arguments."""
