<?xml version="1.0" encoding="UTF-8"?>
<!-- Receptors activate a factor, which the nucleus takes up. The rates are made up, for the tutorial. -->
<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2">
  <model id="relay" substanceUnits="item" extentUnits="item" timeUnits="second" volumeUnits="litre" areaUnits="um2">
    <listOfUnitDefinitions>
      <unitDefinition id="um2">
        <listOfUnits><unit kind="metre" exponent="2" scale="-6" multiplier="1"/></listOfUnits>
      </unitDefinition>
    </listOfUnitDefinitions>
    <listOfCompartments>
      <compartment id="cyt" spatialDimensions="3" size="4.3e-13" constant="true"/>
      <compartment id="nuc" spatialDimensions="3" size="5.3e-14" constant="true"/>
      <compartment id="pm" spatialDimensions="2" size="128" constant="true"/>
    </listOfCompartments>
    <listOfSpecies>
      <species id="R" name="receptor" compartment="pm" initialAmount="100"
               hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false"/>
      <species id="F" name="factor" compartment="cyt" initialAmount="600"
               hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false"/>
      <species id="Fp" name="active factor" compartment="cyt" initialAmount="0"
               hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false"/>
      <species id="Fn" name="nuclear factor" compartment="nuc" initialAmount="0"
               hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false"/>
    </listOfSpecies>
    <listOfParameters>
      <parameter id="k_on" value="0.0004" constant="true"/>
      <parameter id="k_off" value="0.1" constant="true"/>
      <parameter id="k_in" value="0.05" constant="true"/>
      <parameter id="k_out" value="0.02" constant="true"/>
    </listOfParameters>
    <listOfReactions>
      <reaction id="activate" reversible="false">
        <listOfReactants>
          <speciesReference species="R" stoichiometry="1" constant="true"/>
          <speciesReference species="F" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="R" stoichiometry="1" constant="true"/>
          <speciesReference species="Fp" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply><times/><ci>k_on</ci><ci>R</ci><ci>F</ci></apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="deactivate" reversible="false">
        <listOfReactants>
          <speciesReference species="Fp" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="F" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply><times/><ci>k_off</ci><ci>Fp</ci></apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="enter" reversible="false">
        <listOfReactants>
          <speciesReference species="Fp" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="Fn" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply><times/><ci>k_in</ci><ci>Fp</ci></apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="leave" reversible="false">
        <listOfReactants>
          <speciesReference species="Fn" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="F" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply><times/><ci>k_out</ci><ci>Fn</ci></apply>
          </math>
        </kineticLaw>
      </reaction>
    </listOfReactions>
  </model>
</sbml>
