import torch

import maxent_irl as irl


class SaturatingReward(torch.nn.Module):
    def __init__(self, features: list[str]) -> None:
        super().__init__()
        self.features, self.weight = features, torch.nn.Parameter(-torch.ones(len(features)))

    def forward(self, network: irl.Network) -> torch.Tensor:
        return network.features(self.features).asinh() @ self.weight
