"""This package runs Apache Kafka on loopback, from the jars that pom.xml names."""
