"""Draw a model's response and its error."""

from relyap.study import overviews, scheduling

with scheduling.logged(snakemake.log[0]):
    overviews.response(snakemake.input[0], *snakemake.output)
