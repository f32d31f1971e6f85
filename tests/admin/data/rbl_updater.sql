/*M!999999\- enable the sandbox mode */ 
-- MariaDB dump 10.19  Distrib 10.11.19-MariaDB, for debian-linux-gnu (x86_64)
--
-- Host: localhost    Database: rbl
-- ------------------------------------------------------
-- Server version	10.11.19-MariaDB-0+deb12u1

/*!40101 SET @OLD_CHARACTER_SET_CLIENT=@@CHARACTER_SET_CLIENT */;
/*!40101 SET @OLD_CHARACTER_SET_RESULTS=@@CHARACTER_SET_RESULTS */;
/*!40101 SET @OLD_COLLATION_CONNECTION=@@COLLATION_CONNECTION */;
/*!40101 SET NAMES utf8mb4 */;
/*!40103 SET @OLD_TIME_ZONE=@@TIME_ZONE */;
/*!40103 SET TIME_ZONE='+00:00' */;
/*!40014 SET @OLD_UNIQUE_CHECKS=@@UNIQUE_CHECKS, UNIQUE_CHECKS=0 */;
/*!40014 SET @OLD_FOREIGN_KEY_CHECKS=@@FOREIGN_KEY_CHECKS, FOREIGN_KEY_CHECKS=0 */;
/*!40101 SET @OLD_SQL_MODE=@@SQL_MODE, SQL_MODE='NO_AUTO_VALUE_ON_ZERO' */;
/*!40111 SET @OLD_SQL_NOTES=@@SQL_NOTES, SQL_NOTES=0 */;

--
-- Table structure for table `asn_blocklist`
--

DROP TABLE IF EXISTS `asn_blocklist`;
/*!40101 SET @saved_cs_client     = @@character_set_client */;
/*!40101 SET character_set_client = utf8mb4 */;
CREATE TABLE `asn_blocklist` (
  `id` bigint(20) unsigned NOT NULL AUTO_INCREMENT,
  `asn` int(10) unsigned DEFAULT NULL,
  `provider` varchar(128) DEFAULT NULL,
  `blocked_ranges` int(10) unsigned DEFAULT NULL,
  `total_ranges` int(10) unsigned DEFAULT NULL,
  `infractions` int(10) unsigned DEFAULT NULL,
  `infractions_type` tinyint(4) DEFAULT NULL,
  `permaban` tinyint(1) DEFAULT NULL,
  UNIQUE KEY `id` (`id`)
) ENGINE=InnoDB AUTO_INCREMENT=3 DEFAULT CHARSET=utf8mb4 COLLATE=utf8mb4_general_ci;
/*!40101 SET character_set_client = @saved_cs_client */;

--
-- Dumping data for table `asn_blocklist`
--

LOCK TABLES `asn_blocklist` WRITE;
/*!40000 ALTER TABLE `asn_blocklist` DISABLE KEYS */;
INSERT INTO `asn_blocklist` VALUES
(1,64501,'Example ),( Hosting',1,1,2,1,1),
(2,64502,'EXAMPLE-B',3,5,1,1,0);
/*!40000 ALTER TABLE `asn_blocklist` ENABLE KEYS */;
UNLOCK TABLES;

--
-- Table structure for table `ip_blocklist`
--

DROP TABLE IF EXISTS `ip_blocklist`;
/*!40101 SET @saved_cs_client     = @@character_set_client */;
/*!40101 SET character_set_client = utf8mb4 */;
CREATE TABLE `ip_blocklist` (
  `id` bigint(20) unsigned NOT NULL AUTO_INCREMENT,
  `ip4` int(10) unsigned NOT NULL,
  `ip4_net` varchar(20) DEFAULT NULL,
  `asn` int(10) unsigned DEFAULT NULL,
  `provider` varchar(128) DEFAULT NULL,
  `infractions` int(10) unsigned DEFAULT NULL,
  `infractions_type` tinyint(4) DEFAULT NULL,
  `ban_expiration` datetime DEFAULT NULL,
  `permaban` tinyint(1) DEFAULT NULL,
  UNIQUE KEY `id` (`id`)
) ENGINE=InnoDB AUTO_INCREMENT=7 DEFAULT CHARSET=utf8mb4 COLLATE=utf8mb4_general_ci;
/*!40101 SET character_set_client = @saved_cs_client */;

--
-- Dumping data for table `ip_blocklist`
--

LOCK TABLES `ip_blocklist` WRITE;
/*!40000 ALTER TABLE `ip_blocklist` DISABLE KEYS */;
INSERT INTO `ip_blocklist` VALUES
(1,3221225994,'192.0.2.0/24',64500,'O\'Brien, \"Sons\" (Ltd); \\ Zürich',2,1,'2099-01-02 03:04:05',0),
(2,3221225995,'192.0.2.0/24',64500,NULL,3,1,'2022-05-01 12:00:00',0),
(3,3221225996,'192.0.2.0/24',64500,NULL,9,2,'2022-05-01 12:00:00',1),
(4,3325256711,'',NULL,NULL,1,1,'0000-00-00 00:00:00',0),
(5,2130706433,'',NULL,NULL,40,1,'2022-05-01 12:00:00',1),
(6,3232235781,'',NULL,NULL,4,1,'2022-05-01 12:00:00',1);
/*!40000 ALTER TABLE `ip_blocklist` ENABLE KEYS */;
UNLOCK TABLES;

--
-- Table structure for table `ipnet_blocklist`
--

DROP TABLE IF EXISTS `ipnet_blocklist`;
/*!40101 SET @saved_cs_client     = @@character_set_client */;
/*!40101 SET character_set_client = utf8mb4 */;
CREATE TABLE `ipnet_blocklist` (
  `id` bigint(20) unsigned NOT NULL AUTO_INCREMENT,
  `ip4_net` varchar(20) DEFAULT NULL,
  `asn` int(10) unsigned DEFAULT NULL,
  `provider` varchar(128) DEFAULT NULL,
  `infractions` int(10) unsigned DEFAULT NULL,
  `infractions_type` tinyint(4) DEFAULT NULL,
  `ban_expiration` datetime DEFAULT NULL,
  `permaban` tinyint(1) DEFAULT NULL,
  UNIQUE KEY `id` (`id`)
) ENGINE=InnoDB AUTO_INCREMENT=6 DEFAULT CHARSET=utf8mb4 COLLATE=utf8mb4_general_ci;
/*!40101 SET character_set_client = @saved_cs_client */;

--
-- Dumping data for table `ipnet_blocklist`
--

LOCK TABLES `ipnet_blocklist` WRITE;
/*!40000 ALTER TABLE `ipnet_blocklist` DISABLE KEYS */;
INSERT INTO `ipnet_blocklist` VALUES
(1,'192.0.2.0/24',64500,NULL,2,1,'2022-05-01 12:00:00',0),
(2,'203.0.113.0/24',64501,'Example ),( Hosting',25,1,'2022-05-01 12:00:00',1),
(3,'198.18.0.0/15',64502,NULL,4,1,'2099-06-01 00:00:00',0),
(4,'0.0.0.0/0',NULL,NULL,30,1,'2022-05-01 12:00:00',1),
(5,'',NULL,NULL,3,1,'2099-06-01 00:00:00',0);
/*!40000 ALTER TABLE `ipnet_blocklist` ENABLE KEYS */;
UNLOCK TABLES;
/*!40103 SET TIME_ZONE=@OLD_TIME_ZONE */;

/*!40101 SET SQL_MODE=@OLD_SQL_MODE */;
/*!40014 SET FOREIGN_KEY_CHECKS=@OLD_FOREIGN_KEY_CHECKS */;
/*!40014 SET UNIQUE_CHECKS=@OLD_UNIQUE_CHECKS */;
/*!40101 SET CHARACTER_SET_CLIENT=@OLD_CHARACTER_SET_CLIENT */;
/*!40101 SET CHARACTER_SET_RESULTS=@OLD_CHARACTER_SET_RESULTS */;
/*!40101 SET COLLATION_CONNECTION=@OLD_COLLATION_CONNECTION */;
/*!40111 SET SQL_NOTES=@OLD_SQL_NOTES */;

-- Dump completed on 2026-12-20  2:24:06
