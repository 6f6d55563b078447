"""What runs on workers. The files beside this folder run in the client, or travel between."""
