"""Reference data of the concentration analysis.

sovereign_transitions.csv
    One-year moves of sovereign foreign-currency ratings in percent, 1975-2021, one row per move that
    has a positive probability. The figures are those of Table 5.1 in Lütkebohmert and Sester, "Measuring
    Name Concentrations through Deep Learning", who credit S&P Global Ratings (2022) and Risk Control
    (2023). Cs stands for CCC+ to C.

actuarial.npz, mtm.npz
    Network weights, trained on generated books by `obligor train --model actuarial` and `--model mtm`.
"""
