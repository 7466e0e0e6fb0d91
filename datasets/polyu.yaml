name: polyu
description: >-
  53 crops of 512×512 from Canon, Nikon and Sony cameras. Each is one shot, with the mean of many.
credit: Xu, Li, Liang, Zhang and Zhang, 2018.
terms: For non-commercial research and education.
source:
  repository: https://github.com/csjunxu/PolyU-Real-World-Noisy-Images-Dataset
  folder: CroppedImages
layout: >-
  For each name under pairs, copy NAME_real.JPG and NAME_mean.JPG into one folder such as
  data/polyu.
sha256: 110b8bcd87e8533d0372e61a0e8523df2556e9065f1b729d248df6523c07317d
use: unrolled evaluate data/polyu
pairs:
  - Canon5D2_5_160_3200_chair_11
  - Canon5D2_5_160_3200_chair_14
  - Canon5D2_5_160_3200_chair_5
  - Canon5D2_5_160_6400_bicycle_10
  - Canon5D2_5_160_6400_bicycle_6
  - Canon5D2_5_160_6400_bicycle_8
  - Canon5D2_5_160_6400_desk_10
  - Canon5D2_5_160_6400_desk_4
  - Canon5D2_5_160_6400_desk_5
  - Canon5D2_5_160_6400_desk_7
  - Canon5D2_5_200_3200_fruit_11
  - Canon5D2_5_200_3200_fruit_12
  - Canon5D2_5_200_3200_fruit_14
  - Canon600D_3-5_125_1600_waterhouse_10
  - Canon600D_3-5_125_1600_waterhouse_11
  - Canon600D_3-5_125_1600_waterhouse_12
  - Canon600D_4-5_125_1600_toy_1
  - Canon600D_4-5_125_1600_toy_11
  - Canon600D_4-5_125_1600_toy_13
  - Canon600D_4-5_125_1600_toy_16
  - Canon600D_4-5_125_1600_toy_2
  - Canon600D_4-5_125_1600_toy_3
  - Canon80D_8_8_3200_ball_1
  - Canon80D_8_8_3200_ball_16
  - Canon80D_8_8_3200_ball_2
  - Canon80D_8_8_3200_ball_6
  - Canon80D_8_8_3200_ball_7
  - Canon80D_8_8_800_GO_11
  - NikonD800_11_160_3200_classroom_15
  - NikonD800_11_160_3200_classroom_4
  - NikonD800_11_160_3200_classroom_6
  - NikonD800_5-6_160_6400_wall_15
  - NikonD800_5-6_160_6400_wall_2
  - NikonD800_5-6_160_6400_wall_6
  - NikonD800_5-6_160_6400_wall_9
  - NikonD800_5_125_6400_stair_1
  - NikonD800_5_125_6400_stair_10
  - NikonD800_5_125_6400_stair_3
  - NikonD800_5_125_6400_stair_6
  - NikonD800_5_125_6400_stair_7
  - NikonD800_8_100_6400_bulletin_3
  - NikonD800_8_100_6400_bulletin_5
  - NikonD800_8_100_6400_bulletin_7
  - NikonD800_8_100_6400_bulletin_8
  - Sony_3-5_200_1600_classroom_10
  - Sony_3-5_200_1600_classroom_13
  - Sony_3-5_200_1600_classroom_14
  - Sony_4-5_125_3200_plant_10
  - Sony_4-5_125_3200_plant_11
  - Sony_4-5_125_3200_plant_13
  - Sony_4-5_125_3200_plant_14
  - Sony_4_200_3200_door_10
  - Sony_4_200_3200_door_11
