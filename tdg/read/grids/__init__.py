"""Text files and workbooks: grids of text whose columns have no types yet."""
