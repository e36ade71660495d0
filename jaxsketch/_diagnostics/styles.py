"""The colour and marker that each family keeps in every figure."""

STYLES = {
    "gaussian": ("#1f77b4", "o"),
    "rademacher": ("#17becf", "s"),
    "achlioptas": ("#9467bd", "D"),
    "orthogonal": ("#393b79", "P"),
    "countsketch": ("#d62728", "v"),
    "sparse_sign": ("#ff7f0e", "^"),
    "shifted_sign": ("#5e0099", "h"),
    "srht": ("#2ca02c", "<"),
    "srct": ("#bcbd22", ">"),
    "srft": ("#8c564b", "X"),
    "fjlt": ("#e377c2", "p"),
    "row_sampling": ("#7f7f7f", "*"),
}
