"""The two files that `nextpoi airflow` copies into a team's Airflow. They import only Airflow."""
