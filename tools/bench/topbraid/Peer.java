import java.lang.management.ManagementFactory;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.ArrayList;
import java.util.List;
import org.apache.jena.rdf.model.Model;
import org.apache.jena.rdf.model.Property;
import org.apache.jena.rdf.model.Resource;
import org.apache.jena.rdf.model.Statement;
import org.apache.jena.riot.RDFDataMgr;
import org.topbraid.shacl.rules.RuleUtil;

/**
 * Usage: Peer NAMESPACE COUNT RECORDING, beside context.ttl and shapes.ttl.
 *
 * <p>Prints this thread's microseconds for each of the last COUNT readings, and then the triples
 * concluded after each. The earlier readings warm the JVM.
 */
final class Peer {
  private Peer() {}

  public static void main(String[] args) throws java.io.IOException {
    String namespace = args[0];
    int count = Integer.parseInt(args[1]);
    List<String> rows = Files.readAllLines(Path.of(args[2]));
    Model data = RDFDataMgr.loadModel("context.ttl");
    Model shapes = RDFDataMgr.loadModel("shapes.ttl");
    String firstTime = rows.get(1).split(",")[0];
    List<Model> answers = new ArrayList<>();
    long nanos = 0;
    for (int index = 1; index < rows.size(); index++) {
      String[] cells = rows.get(index).split("[,]");
      long before = ManagementFactory.getThreadMXBean().getCurrentThreadCpuTime();
      store(data, namespace, cells[1].split("-"), cells[2]);
      if (cells[0].equals(firstTime)) {
        continue;
      }
      Model answer = RuleUtil.executeRules(data, shapes, null, null);
      if (index >= rows.size() - count) {
        nanos += ManagementFactory.getThreadMXBean().getCurrentThreadCpuTime() - before;
        answers.add(answer);
      }
    }
    System.out.println(nanos / 1e3 / count);
    for (Model answer : answers) {
      System.out.println(String.join("\t", answer.listStatements().mapWith(Peer::show).toList()));
    }
  }

  private static void store(Model data, String namespace, String[] sensor, String value) {
    Resource feature = data.createResource(namespace + sensor[0]);
    Property property = data.createProperty(namespace + sensor[1]);
    feature.removeAll(property);
    if (Character.isDigit(value.charAt(0))) {
      feature.addLiteral(property, Double.parseDouble(value));
    } else {
      feature.addLiteral(property, Boolean.parseBoolean(value));
    }
  }

  private static String show(Statement triple) {
    return "<%s> <%s> <%s>".formatted(triple.getSubject(), triple.getPredicate(), triple.getObject());
  }
}
