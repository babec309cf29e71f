"""Aggregate the timings, and draw them."""

from relyap.study import overviews, ratios, scheduling

with scheduling.logged(snakemake.log[0]):
    files = snakemake.output
    rows = ratios.write_all(snakemake.input.timings, snakemake.input.paper, dict(files.items()))
    overviews.times(rows, files.pdf, files.png)
