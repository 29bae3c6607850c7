"""Quantize a folder of diagram files on several processes, each of which reads its own share.

torchrun --nproc-per-node 2 examples/sharded_files.py FOLDER
"""

import argparse
import os
from pathlib import Path

import torch
import torch.distributed as dist
from torch.utils.data import DataLoader

import torch_epd as epd


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("-k", type=int, default=3)
    parser.add_argument("--output", help="a file for the codebook")
    options = parser.parse_args()

    on_gpus = torch.cuda.device_count() >= int(os.environ.get("LOCAL_WORLD_SIZE", "1"))
    device = torch.device(f"cuda:{os.environ.get('LOCAL_RANK', '0')}" if on_gpus else "cpu")
    dist.init_process_group("nccl" if on_gpus else "gloo", device_id=device if on_gpus else None)
    shard = sorted(options.folder.iterdir())[dist.get_rank() :: dist.get_world_size()]
    loader = DataLoader(shard, batch_size=64, collate_fn=epd.read_diagrams)

    # Shards may be uneven or empty. Every rank ends with the same codebook.
    quantizer = epd.EPDQuantizer(options.k, seed=0, device=device).fit(loader)
    if dist.get_rank() == 0:
        for (birth, death), mass in zip(quantizer.codebook, quantizer.masses, strict=True):
            print(f"({birth:.4f}, {death:.4f})  mass {mass:.3f}")
        if options.output:
            epd.write_diagram(options.output, quantizer.measure())
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
