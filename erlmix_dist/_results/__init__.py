"""What the fitters and samplers return, and how it is priced and saved."""
