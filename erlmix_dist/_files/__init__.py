"""Reading claims files, saved fits and saved posteriors."""
