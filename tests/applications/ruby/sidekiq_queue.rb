# frozen_string_literal: true

require 'sidekiq'

server = { url: ENV.fetch('REDIS_URL') }
Sidekiq.configure_client { |config| config.redis = server }
Sidekiq.configure_server { |config| config.redis = server }

# Appends its number to the list `done`.
class Record
  include Sidekiq::Worker

  def perform(number)
    Sidekiq.redis { |connection| connection.rpush('done', number) }
  end
end

# The worker loads this file again, to find the job.
return unless $PROGRAM_NAME == __FILE__

case ARGV[0]
when 'enqueue'
  Integer(ARGV[1]).times { |number| Record.perform_async(number) }
when 'work'
  exec '/usr/bin/sidekiq', '--require', __FILE__
end
