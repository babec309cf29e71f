"""Draw one figure, in each format."""

from relyap.study import figures, scheduling

with scheduling.logged(snakemake.log[0]):
    figures.draw(snakemake.params.kind, snakemake.input, snakemake.output)
