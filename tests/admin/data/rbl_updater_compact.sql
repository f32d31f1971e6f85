/*M!999999\- enable the sandbox mode */ 
INSERT INTO `asn_blocklist` (`id`, `asn`, `provider`, `blocked_ranges`, `total_ranges`, `infractions`, `infractions_type`, `permaban`) VALUES (1,64501,'Example ),( Hosting',1,1,2,1,1);
INSERT INTO `asn_blocklist` (`id`, `asn`, `provider`, `blocked_ranges`, `total_ranges`, `infractions`, `infractions_type`, `permaban`) VALUES (2,64502,'EXAMPLE-B',3,5,1,1,0);
INSERT INTO `ip_blocklist` (`id`, `ip4`, `ip4_net`, `asn`, `provider`, `infractions`, `infractions_type`, `ban_expiration`, `permaban`) VALUES (1,3221225994,'192.0.2.0/24',64500,'O\'Brien, \"Sons\" (Ltd); \\ Zürich',2,1,'2099-01-02 03:04:05',0);
INSERT INTO `ip_blocklist` (`id`, `ip4`, `ip4_net`, `asn`, `provider`, `infractions`, `infractions_type`, `ban_expiration`, `permaban`) VALUES (2,3221225995,'192.0.2.0/24',64500,NULL,3,1,'2022-05-01 12:00:00',0);
INSERT INTO `ip_blocklist` (`id`, `ip4`, `ip4_net`, `asn`, `provider`, `infractions`, `infractions_type`, `ban_expiration`, `permaban`) VALUES (3,3221225996,'192.0.2.0/24',64500,NULL,9,2,'2022-05-01 12:00:00',1);
INSERT INTO `ip_blocklist` (`id`, `ip4`, `ip4_net`, `asn`, `provider`, `infractions`, `infractions_type`, `ban_expiration`, `permaban`) VALUES (4,3325256711,'',NULL,NULL,1,1,'0000-00-00 00:00:00',0);
INSERT INTO `ip_blocklist` (`id`, `ip4`, `ip4_net`, `asn`, `provider`, `infractions`, `infractions_type`, `ban_expiration`, `permaban`) VALUES (5,2130706433,'',NULL,NULL,40,1,'2022-05-01 12:00:00',1);
INSERT INTO `ip_blocklist` (`id`, `ip4`, `ip4_net`, `asn`, `provider`, `infractions`, `infractions_type`, `ban_expiration`, `permaban`) VALUES (6,3232235781,'',NULL,NULL,4,1,'2022-05-01 12:00:00',1);
INSERT INTO `ipnet_blocklist` (`id`, `ip4_net`, `asn`, `provider`, `infractions`, `infractions_type`, `ban_expiration`, `permaban`) VALUES (1,'192.0.2.0/24',64500,NULL,2,1,'2022-05-01 12:00:00',0);
INSERT INTO `ipnet_blocklist` (`id`, `ip4_net`, `asn`, `provider`, `infractions`, `infractions_type`, `ban_expiration`, `permaban`) VALUES (2,'203.0.113.0/24',64501,'Example ),( Hosting',25,1,'2022-05-01 12:00:00',1);
INSERT INTO `ipnet_blocklist` (`id`, `ip4_net`, `asn`, `provider`, `infractions`, `infractions_type`, `ban_expiration`, `permaban`) VALUES (3,'198.18.0.0/15',64502,NULL,4,1,'2099-06-01 00:00:00',0);
INSERT INTO `ipnet_blocklist` (`id`, `ip4_net`, `asn`, `provider`, `infractions`, `infractions_type`, `ban_expiration`, `permaban`) VALUES (4,'0.0.0.0/0',NULL,NULL,30,1,'2022-05-01 12:00:00',1);
INSERT INTO `ipnet_blocklist` (`id`, `ip4_net`, `asn`, `provider`, `infractions`, `infractions_type`, `ban_expiration`, `permaban`) VALUES (5,'',NULL,NULL,3,1,'2099-06-01 00:00:00',0);
