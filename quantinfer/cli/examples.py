"""The example in each method's help: what follows `quantinfer run`, from the top of the source."""

EXAMPLES = {
    "fit": r"""examples/star.csv --method fit \
  --formula "score ~ small + aide + girl" --cluster school --quantiles 0.25,0.5,0.75""",
    "wild_bootstrap": r"""examples/star.csv --method wild_bootstrap \
  --formula "score ~ small + aide + girl" --cluster school -o effect.png -o tables.tex""",
    "crk": r"""examples/star.csv --method crk --formula "score ~ small" \
  --cluster school --where "location == 'urban' and aide == 0" --alternative greater""",
    "placebo": r"""examples/star.csv --method placebo --formula "score ~ 1" --cluster school \
  --treatment "location == 'urban'" --where "location in ['urban', 'inner-city']"
""",
    "subsampling": r"""examples/star.csv --method subsampling \
  --formula "score ~ small + aide + girl" --cluster school --hypothesis constant_effect""",
    "permutation": r"""examples/star.csv --method permutation \
  --formula "score ~ small" --where "school == 27 and aide == 0" --quantiles 0.2:0.8:0.1""",
    "simulation": r"""--method simulation --process "clustered clusters=12 assignment=within" \
  --grid effect=0:0.6:0.2 --methods crk --methods fit --replications 100 \
  --formula "y ~ d" --cluster cluster --quantiles 0.5 -o power.png""",
}
