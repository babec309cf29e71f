"""Reduce one model from one rule's Gramians."""

from relyap.study import models, scheduling

with scheduling.logged(snakemake.log[0], snakemake.threads):
    given, files = snakemake.params, (snakemake.input.first, snakemake.output[0])
    models.run_file(given.entry, given.settings, *files, snakemake.resources.runtime)
