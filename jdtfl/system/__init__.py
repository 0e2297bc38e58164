"""Services that all subpackages need: messages, threads, file locks and the installation."""
