"""Running many independent simulations: on all cores or on Dask, with resumption."""
