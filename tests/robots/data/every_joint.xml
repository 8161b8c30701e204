<!-- Each kind of joint, spring and actuator that is simulated. -->
<mujoco>
  <option gravity="0.3 -0.2 -9"/>
  <default><geom type="box" size="0.1 0.05 0.2" pos="0.03 0.02 -0.1" euler="10 20 30" contype="0" conaffinity="0"/></default>
  <worldbody>
    <body name="base" pos="0.1 0.2 1" euler="5 10 15">
      <joint name="free" type="free" damping="0.2" armature="0.01" stiffness="3"/><geom/>
      <site name="rotor" pos="0.1 0 0.05" euler="20 0 10"/>
      <body name="ball" pos="0 0.2 -0.2" gravcomp="0.4">
        <joint name="ball" type="ball" pos="0 0.02 0.05" stiffness="2" damping="0.1" armature="0.02"/><geom/>
        <body name="two" pos="0.1 0 -0.3" euler="0 30 0">
          <joint name="hinge" axis="1 2 3" pos="0.05 0 0" ref="20" springref="-10" stiffness="4" actuatorfrcrange="-1 1"/>
          <joint name="slide" type="slide" axis="0 1 1" ref="0.1" stiffness="30" damping="1"/><geom/>
          <body name="fused" pos="0 0.1 0"><geom/></body>
        </body>
      </body>
    </body>
    <body name="other" pos="1 0 0"><joint name="other" axis="0 1 0"/><geom/></body>
  </worldbody>
  <tendon><fixed name="both"><joint joint="other" coef="0.5"/><joint joint="slide" coef="-2"/></fixed></tendon>
  <actuator>
    <motor joint="hinge" gear="3" ctrlrange="-0.3 0.3"/>
    <position joint="slide" kp="40" kv="2" gear="1.5" forcerange="-9 9"/>
    <velocity joint="other" kv="3" gear="2"/>
    <position tendon="both" kp="5"/>
    <motor joint="ball" gear="1 2 -1"/>
    <motor joint="free" gear="1 2 3 0.1 0.2 0.3"/>
    <motor site="rotor" gear="0 0 2 0 0 0.1"/>
  </actuator>
  <keyframe><key name="moving" qvel="1 0 0 0 0 0 0 0 0 0 0 2"/></keyframe>
</mujoco>
