"""The penalised Tucker likelihood: its maximum, its ranks and its errors."""
