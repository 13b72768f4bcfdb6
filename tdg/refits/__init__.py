"""Keeping a cohort sound from one fit to the next: the gate, promotion and retention."""
