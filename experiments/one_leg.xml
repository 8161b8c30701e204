<!-- A planar hopper: a torso, a leg that swings at the hip, and a sprung foot that slides along it. -->
<mujoco model="one leg">
  <option timestep="0.002"/>
  <default><geom contype="0" conaffinity="0" friction="0.9"/></default>
  <worldbody>
    <geom name="floor" type="plane" size="20 2 0.1" conaffinity="1"/>
    <body name="torso">
      <joint name="x" type="slide" axis="1 0 0"/>
      <joint name="z" type="slide" axis="0 0 1"/>
      <joint name="pitch" axis="0 1 0"/>
      <geom type="capsule" fromto="-0.3 0 0 0.3 0 0" size="0.07" mass="8"/>
      <body name="leg">
        <joint name="hip" axis="0 1 0"/>
        <geom type="capsule" fromto="0 0 0 0 0 -0.3" size="0.035" mass="0.7"/>
        <body name="foot" pos="0 0 -0.57">
          <joint name="spring" type="slide" axis="0 0 1" stiffness="2000" damping="20"/>
          <geom type="capsule" fromto="0 0 0 0 0 0.3" size="0.015" mass="0.1"/>
          <geom type="sphere" size="0.03" mass="0.2" contype="1"/>
        </body>
      </body>
    </body>
  </worldbody>
  <actuator>
    <motor joint="hip"/>
    <motor joint="spring" gear="10"/>
  </actuator>
</mujoco>
