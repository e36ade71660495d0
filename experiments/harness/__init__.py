"""What the experiments share: options, resumable results, checks, data and plots."""
