"""How many pairs of photos `necf cluster` put together, rightly and wrongly. Each camera has its own folder.

necf cluster PHOTOS --out GROUPS
python -m benchmarks.accuracy.grouping GROUPS
"""

import argparse
from pathlib import Path, PurePath

from sklearn.metrics import pair_confusion_matrix

from necf_jax.storage.tables import read_table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("groups", type=Path, help="the folder that necf cluster wrote")
    rows = read_table(parser.parse_args().groups / "groups.csv", ("path", "group"))
    cameras = [str(PurePath(row["path"]).parent) for row in rows]
    groups = [row["group"] or row["path"] for row in rows]
    (_, wrong), (apart, together) = pair_confusion_matrix(cameras, groups) // 2
    print(
        f"{len(rows):,} photos of {len(set(cameras)):,} cameras: "
        f"{len({row['group'] for row in rows} - {''}):,} groups, "
        f"{sum(not row['group'] for row in rows):,} photos alone, {together:,} of {together + apart:,} "
        f"same-camera pairs together ({together / (together + apart):.1%}), {wrong:,} wrong pairs"
    )


if __name__ == "__main__":
    main()
