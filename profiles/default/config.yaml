# Snakemake reads this profile by itself. With it, a run after a crash needs no repair by hand.
rerun-incomplete: true
# Snakemake's lock outlives a killed process; the workflow takes one that does not.
nolock: true
# The jobs are independent, so solving for an optimal schedule would only cost time.
scheduler: greedy
