% Writes the files beside it. Run here with Octave 7.3: octave write.m
save_header_format_string("# Created by Octave");
R_bs = toeplitz([1, -0.5i, -0.25], [1, 0.5i, -0.25]);
R_ris = eye(2);
R_bs_users = cat(3, R_bs, conj(R_bs), ones(3));
R_ris_users = {[1, 0.5; 0.5, 1], sparse([1, 0.3i; -0.3i, 1]), eye(2)};
side = {'t', 'r', 't'};
gain_direct = (1:3) * 1e-13;
gain_cascade = single([2; 1; 3] * 2^-46);
noise_power_w = 1e-13; pilot_power_w = 0.1; downlink_power_w = 2;
pilot_length = int32(3); coherence_length = 200;
los_users = [1, 1i; 1, -1; 1i, 1]; rician_users = [Inf, 0, 2]; pilot_index = 1:3;
names = who();
for i = 1:numel(names) one.(names{i}) = eval(names{i}); end

comment = sprintf('line one\n# name: R_bs\n# type: scalar\n5\n \xF0\x9F\x93\xA1');
unused = {zeros(0, 3), true, struct('run', 'r')};
save('-v7', 'v7.mat', names{:}, 'comment', 'unused');
save('-v6', 'v6.mat', names{:}, 'unused');
handle = @(x) x + noise_power_w * pilot_length;
save('-text', 'text.mat', names{:}, 'comment', 'handle');
save('-binary', 'binary.mat', 'R_bs');
save('-hdf5', 'hdf5.mat', 'R_bs');
save('-text', '-zip', 'zip.mat', 'R_bs');
save('-ascii', 'ascii.mat', 'gain_direct');

cases = [one, one];
cases(2).downlink_power_w = 4;
save('-text', 'cases_text.mat', 'cases');
save('-v7', 'cases_v7.mat', 'cases');
