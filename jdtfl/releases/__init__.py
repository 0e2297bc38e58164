"""All that concerns the result folders and checkpoints of earlier releases."""
