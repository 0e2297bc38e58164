"""Services that every room needs: messages, threads, file locks and the installation."""
