name: ct
description: Four anonymised CT slices of a head, and a synchrotron scan of a tooth in 181 views.
credit: Aliza Medical Imaging (the head); the TomoPy project (the tooth).
terms: For research and education.
source:
  repositories: [https://github.com/neurolabusc/dcm_qa_ct, https://github.com/tomopy/tomopy]
layout: data/ct/head holds the slices as 03.dcm, 07.dcm, 10.dcm and 13.dcm, beside data/ct/tooth.h5.
sha256: 033bd64bbe6df1e88f6bcf7712740688cac7b47487fd66aab1f48f3797b65de1
use: python benchmarks/scans.py data
