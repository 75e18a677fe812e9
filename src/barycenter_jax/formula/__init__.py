"""The weighted mean with weights exp(-nu f), in batch and as a mergeable summary."""
