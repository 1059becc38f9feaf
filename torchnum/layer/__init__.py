"""The optimal allocation as a layer of a torch model."""
