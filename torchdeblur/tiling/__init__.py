"""What work in tiles needs: their layout, a solver's use of memory, a store on disk, and Dask's workers."""
