import io.debezium.engine.ChangeEvent;
import io.debezium.engine.DebeziumEngine;
import io.debezium.engine.format.Json;
import java.io.FileOutputStream;
import java.io.FileReader;
import java.io.PrintStream;
import java.util.ArrayList;
import java.util.Properties;

/**
 * Runs a Debezium connector for each NAME.properties given, until standard input ends.
 * The values of its messages are appended to NAME.jsonl, with "null" for a tombstone.
 */
public class Record {
    public static void main(String[] files) throws Exception {
        var engines = new ArrayList<DebeziumEngine<ChangeEvent<String, String>>>();
        for (String file : files) {
            var properties = new Properties();
            properties.load(new FileReader(file));
            var sink = new FileOutputStream(file.replace(".properties", ".jsonl"), true);
            var lines = new PrintStream(sink, true, "UTF-8");
            var engine = DebeziumEngine.create(Json.class)
                    .using(properties)
                    .notifying(event -> lines.print(event.value() + "\n"))
                    .build();
            engines.add(engine);
            new Thread(engine).start();
        }
        System.in.readAllBytes();
        for (var engine : engines) {
            engine.close();
        }
        System.exit(0);
    }
}
