"""The five papers' tables and figures, computed again: a module for each paper, and a register."""
