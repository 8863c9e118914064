<?xml version="1.0" encoding="UTF-8"?>
<xml>
 <Geometry type="TensorBSpline3" id="0">
  <Basis type="TensorBSplineBasis3">
   <Basis type="BSplineBasis" index="0"><KnotVector degree="1">0.0 0.0 1.0 1.0</KnotVector></Basis>
   <Basis type="BSplineBasis" index="1"><KnotVector degree="1">0.0 0.0 1.0 1.0</KnotVector></Basis>
   <Basis type="BSplineBasis" index="2"><KnotVector degree="1">0.0 0.0 1.0 1.0</KnotVector></Basis>
  </Basis>
  <coefs geoDim="3">0.0 0.0 0.0 0.0 1.0 0.0 0.0 0.0 1.0 0.0 1.0 1.0 1.0 0.0 0.0 1.0 1.0 0.0 1.0 0.0 1.1 1.0 1.0 1.1</coefs>
 </Geometry>
 <Geometry type="TensorBSpline3" id="1">
  <Basis type="TensorBSplineBasis3">
   <Basis type="BSplineBasis" index="0"><KnotVector degree="1">0.0 0.0 1.0 1.0</KnotVector></Basis>
   <Basis type="BSplineBasis" index="1"><KnotVector degree="1">0.0 0.0 1.0 1.0</KnotVector></Basis>
   <Basis type="BSplineBasis" index="2"><KnotVector degree="1">0.0 0.0 1.0 1.0</KnotVector></Basis>
  </Basis>
  <coefs geoDim="3">1.0 0.0 0.0 1.0 1.0 0.0 1.0 0.0 1.1 1.0 1.0 1.1 2.5 0.0 0.0 2.5 1.0 0.0 2.5 0.0 1.25 2.5 1.0 1.25</coefs>
 </Geometry>
 <MultiPatch parDim="3" id="2">
  <patches type="id_range">0 1</patches>
  <interfaces>
   0 6 1 5 0 1 2 1 1 1
  </interfaces>
  <boundary number="1" name="root">
   0 5
  </boundary>
  <boundary number="2" name="tip">
   1 6
  </boundary>
  <subdomain number="3" name="hard">0</subdomain>
  <subdomain number="4" name="soft">1</subdomain>
  <boundary number="none">
   0 1
   0 2
   0 3
   0 4
   1 1
   1 2
   1 3
   1 4
  </boundary>
 </MultiPatch>
</xml>
