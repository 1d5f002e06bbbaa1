"""The default method in wide rounds: dense, with no branch and no loop over a batch's trials."""
