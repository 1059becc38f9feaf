<?xml version="1.0" encoding="ISO-8859-1"?>
<network xmlns="http://sndlib.zib.de/network" version="1.0">
  <meta><unit>MBITPERSEC</unit></meta>
  <networkStructure>
    <nodes coordinatesType="pixel">
      <node id="Ash"><coordinates><x>1.0</x><y>2.0</y></coordinates></node>
      <node id="Birch"><coordinates><x>3.0</x><y>-4.0</y></coordinates></node>
      <node id="Cedar"/>
    </nodes>
    <links>
      <link id="L1">
        <source>Ash</source><target>Birch</target>
        <preInstalledModule><capacity>100.0</capacity><cost>0.0</cost></preInstalledModule>
        <routingCost>7.0</routingCost>
      </link>
      <link id="L2">
        <source>Cedar</source><target>Birch</target>
        <routingCost>1.0</routingCost>
        <additionalModules><addModule><capacity>40.0</capacity><cost>1.0</cost></addModule></additionalModules>
      </link>
      <link id="L3">
        <source>Cedar</source><target>Ash</target>
        <preInstalledModule><capacity>30.0</capacity><cost>0.0</cost></preInstalledModule>
        <routingCost>2.0</routingCost>
      </link>
    </links>
  </networkStructure>
  <demands>
    <demand id="D1">
      <source>Ash</source><target>Cedar</target>
      <routingUnit>4</routingUnit><demandValue>25.0</demandValue>
      <admissiblePaths>
        <admissiblePath id="P1"><linkId>L1</linkId><linkId>L2</linkId></admissiblePath>
        <admissiblePath id="P2"><linkId>L3</linkId></admissiblePath>
      </admissiblePaths>
    </demand>
    <demand id="D2">
      <source>Ash</source><target>Cedar</target>
      <demandValue> 7.5 </demandValue><maxPathLength>2</maxPathLength>
    </demand>
    <demand id="D3">
      <source>Birch</source><target>Ash</target>
      <demandValue>500.0</demandValue>
      <admissiblePaths>
        <admissiblePath id="P1"><linkId>L3</linkId><linkId>L2</linkId></admissiblePath>
      </admissiblePaths>
    </demand>
  </demands>
</network>
