<project xmlns="http://maven.apache.org/POM/4.0.0">
  <modelVersion>4.0.0</modelVersion>
  <groupId>dev.leafward</groupId>
  <artifactId>topbraid-peer</artifactId>
  <version>1</version>
  <dependencies>
    <dependency>
      <groupId>org.topbraid</groupId>
      <artifactId>shacl</artifactId>
      <version>1.4.4</version>
    </dependency>
  </dependencies>
</project>
