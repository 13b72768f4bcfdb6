"""A small trial with genotypes, and the same genotypes in the forms that their owners hold."""

import gzip

import numpy as np
import pandas as pd
from bed_reader import to_bed

from tdg import TensorDG

LINES = [f"L{i:02}" for i in range(60)]
SNPS = [f"snp{j}" for j in range(12)]
PAIRS = [("A", "G"), ("C", "T"), ("G", "T")] * 4  # the reference allele, then the counted one
VCF_HEAD = (
    "##fileformat=VCFv4.2\n##contig=<ID=1>\n"
    '##FORMAT=<ID=GT,Number=1,Type=String,Description="">\n'
    '##FORMAT=<ID=DS,Number=A,Type=Float,Description="">\n'
    "#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT\t"
)

_rng = np.random.default_rng(0)
DOSES = pd.DataFrame(_rng.binomial(2, 0.4, (60, 12)), pd.Index(LINES, name="line"), SNPS, float)
PLOTS = pd.DataFrame({"line": LINES * 3, "site": np.repeat(["a", "b", "c"], 60)})
Y = DOSES.loc[PLOTS.line].to_numpy() @ np.linspace(-2, 2, 12) + _rng.normal(size=180)
DOSES = DOSES.mask(_rng.random(DOSES.shape) < 0.04)


def fit(features, plots=PLOTS, **options):
    options = {"method": "pooled", "cv": 0, "screening": False} | options
    return TensorDG("site", subject="line", subject_features=features, **options).fit(plots, Y)


def calls(spell, absent):
    """The doses as text. `spell` gives the three genotypes of a pair of alleles."""
    columns = zip(SNPS, PAIRS, strict=True)
    texts = {snp: DOSES[snp].map(dict(enumerate(spell(*pair)))) for snp, pair in columns}
    return pd.DataFrame(texts).fillna(absent)


def letters(absent="--"):
    return calls(lambda a, b: [a + a, a + b, b + b], absent)


def vcf(path, records, samples):
    text = VCF_HEAD + "\t".join(samples) + "\n"
    text += "".join("\t".join(["1", *record.split()]) + "\n" for record in records)
    path.write_bytes(gzip.compress(text.encode()) if path.suffix == ".gz" else text.encode())
    return path


def panel_vcf(path):
    table = calls(lambda a, b: ["0/0", "1|0", "1/1"], "./.")
    records = [
        f"{j + 1} {snp} {a} {b} . . . GT {' '.join(table[snp])}"
        for j, (snp, (a, b)) in enumerate(zip(SNPS, PAIRS, strict=True))
    ]
    return vcf(path, records, LINES)


def bed(path, swapped=(), pairs=PAIRS, **properties):
    """PLINK's files, in which the variants `swapped` count the other allele."""
    doses, pairs = DOSES.to_numpy().copy(), list(pairs)
    for j in swapped:
        doses[:, j], pairs[j] = 2 - doses[:, j], pairs[j][::-1]
    other, counted = zip(*pairs, strict=True)
    alleles = {"allele_1": counted, "allele_2": other}
    to_bed(path, doses, {"iid": LINES, "sid": SNPS} | alleles | properties)
    return path


def hapmap(path):
    names = [
        "alleles",
        "chrom",
        "pos",
        "strand",
        "assembly#",
        "center",
        "protLSID",
        "assayLSID",
        "panelLSID",
        "QCcode",
    ]
    front = pd.DataFrame("NA", SNPS, names).assign(alleles=[*map("/".join, PAIRS)], pos=range(12))
    front.join(letters("NN").T).to_csv(path, sep="\t", index_label="rs#")
    return path


def raw(path):
    """PLINK's text, whose PHENOTYPE is each line's response in one site."""
    front = {"FID": "F", "IID": LINES, "PAT": 0, "MAT": 0, "SEX": 1, "PHENOTYPE": Y[:60]}
    named = {f"{snp}_{b}": DOSES[snp].to_numpy() for snp, (_, b) in zip(SNPS, PAIRS, strict=True)}
    pd.DataFrame(front | named).to_csv(path, sep=" ", index=False, na_rep="NA")
    return path


def traw(path):
    other, counted = zip(*PAIRS, strict=True)
    front = {"CHR": 1, "SNP": SNPS, "(C)M": 0, "POS": range(12), "COUNTED": counted, "ALT": other}
    table = pd.DataFrame(front, SNPS).join(DOSES.T.add_prefix("F_"))
    table.to_csv(path, sep="\t", index=False, na_rep="NA")
    return path
