"""The public fitters: ours, the published procedures, and the bootstrap that repeats them."""
