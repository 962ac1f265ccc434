import java.sql.*;
import java.time.LocalDateTime;

/** Prints what pgjdbc makes of some aggregates. Arguments: URL, user, password. */
public class Client {
    static final String BY_DAY =
        "SELECT date_trunc('day', at) AS day, count(*), sum(fare) FROM trips"
            + " WHERE city = ? AND at >= ? AND minutes < ? GROUP BY 1 ORDER BY 1";

    static void print(ResultSet rows) throws SQLException {
        ResultSetMetaData columns = rows.getMetaData();
        while (rows.next()) {
            for (int n = 1; n <= columns.getColumnCount(); n++) {
                System.out.print(columns.getColumnLabel(n) + ":" + columns.getColumnTypeName(n) + "=" + rows.getObject(n) + " ");
            }
            System.out.println();
        }
    }

    public static void main(String[] arguments) throws SQLException {
        try (Connection conn = DriverManager.getConnection(arguments[0], arguments[1], arguments[2])) {
            print(conn.createStatement().executeQuery("SELECT city, count(*), max(fare) FROM trips GROUP BY 1 ORDER BY 1"));
            print(conn.createStatement().executeQuery("SELECT note, count(*) FROM trips GROUP BY 1 ORDER BY 1"));

            // From its fifth run on, the statement has a name on the server, and its results are binary.
            PreparedStatement days = conn.prepareStatement(BY_DAY);
            String[] cities = {"Oslo", "Lima", "Z\u00fcrich", "N'Djamena"};
            for (int n = 0; n < 8; n++) {
                days.setString(1, cities[n % 4]);
                days.setTimestamp(2, Timestamp.valueOf("2024-03-01 00:00:00"));
                days.setInt(3, 30);
                print(days.executeQuery());
            }

            conn.setAutoCommit(false);
            days.setFetchSize(7);
            days.setObject(2, LocalDateTime.of(2024, 2, 1, 0, 0));
            print(days.executeQuery());
            conn.commit();

            days.setFetchSize(0);
            days.setMaxRows(3);
            print(days.executeQuery());
            conn.rollback();
        }
    }
}
