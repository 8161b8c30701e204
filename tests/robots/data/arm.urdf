<?xml version="1.0" encoding="utf-8"?>
<!-- An arm with slanted axes, a fused tool and a branch. No number in it is round by design. -->
<robot name="arm">
  <link name="base">
    <inertial><mass value="4"/><inertia ixx="0.05" ixy="0" ixz="0" iyy="0.06" iyz="0" izz="0.07"/></inertial>
    <visual><geometry><cylinder radius="0.1" length="0.1"/></geometry></visual>
  </link>
  <link name="upper">
    <inertial>
      <origin xyz="0.02 0.01 0.21" rpy="0.3 -0.2 0.5"/>
      <mass value="2.1"/>
      <inertia ixx="0.031" ixy="0.002" ixz="-0.001" iyy="0.034" iyz="0.003" izz="0.009"/>
    </inertial>
  </link>
  <link name="lower">
    <inertial>
      <origin xyz="0.15 -0.01 0.02"/>
      <mass value="1.3"/>
      <inertia ixx="0.004" ixy="0.001" ixz="0" iyy="0.017" iyz="0" izz="0.018"/>
    </inertial>
  </link>
  <link name="rod">
    <inertial><mass value="0.4"/><inertia ixx="0.001" ixy="0" ixz="0" iyy="0.002" iyz="0" izz="0.002"/></inertial>
  </link>
  <link name="tool">
    <inertial>
      <origin xyz="0 0.03 0" rpy="1 0 0"/>
      <mass value="0.25"/>
      <inertia ixx="0.0004" ixy="0" ixz="0" iyy="0.0003" iyz="0" izz="0.0005"/>
    </inertial>
  </link>
  <link name="camera">
    <inertial>
      <origin xyz="0.04 0 0"/>
      <mass value="0.3"/>
      <inertia ixx="0.0004" ixy="0" ixz="0" iyy="0.0006" iyz="0" izz="0.0005"/>
    </inertial>
  </link>
  <joint name="shoulder" type="continuous">
    <parent link="base"/><child link="upper"/>
    <origin xyz="0 0 0.1" rpy="0.1 0.2 0"/><axis xyz="0 0 1"/>
    <dynamics damping="0.3"/>
  </joint>
  <joint name="elbow" type="revolute">
    <parent link="upper"/><child link="lower"/>
    <origin xyz="0 0.05 0.4" rpy="1.5707963267948966 0 0.4"/><axis xyz="0 0.6 0.8"/>
    <limit lower="-2" upper="2.5" effort="30" velocity="5"/>
  </joint>
  <joint name="pan" type="continuous">
    <parent link="upper"/><child link="camera"/>
    <origin xyz="0.05 0 0.2"/><axis xyz="0 -1 0"/>
  </joint>
  <joint name="reach" type="prismatic">
    <parent link="lower"/><child link="rod"/>
    <origin xyz="0.3 0 0"/>
    <limit lower="-0.1" upper="0.2" effort="100" velocity="1"/>
  </joint>
  <joint name="flange" type="fixed">
    <parent link="rod"/><child link="tool"/>
    <origin xyz="0.1 0 0.02" rpy="0 0.7 -0.3"/>
  </joint>
</robot>
