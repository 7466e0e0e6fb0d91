name: microscopy
description: >-
  Four fluorescence images, each with the mean of many exposures. Three are from W2S, and one from
  FMD.
credit: W2S (Zhou et al., 2020) and FMD (Zhang et al., 2019).
terms: For research and education.
source:
  repository: https://github.com/ND-HowardGroup/Instant-Image-Denoising
  folder: Plugins/Model_validation
layout: >-
  For N in 020_1, 031_2 and 044_0, copy the W2S input (avg1) to w2s_N_noisy.tif and its target
  (avg400) to w2s_N_clean.tif. The FMD pair is fmd_1_noisy.png and fmd_1_clean.png. A W2S target
  has another scale than its input, so score with --fit-truth.
sha256: 0d0b5427b615e9b59fb3e38f77b91965ee08090eb9734fdb06409b6c04cc7b93
use: unrolled evaluate data/microscopy --fit-truth --per-image
